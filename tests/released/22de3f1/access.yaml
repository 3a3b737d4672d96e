version: 1
token: token-of-the-operator
tenants:
  - {name: acme, token: token-of-the-tenant-acme, quota: 1M, best_priority: 3}
  - {name: lab.2, token: token-of-the-tenant-lab.2}
