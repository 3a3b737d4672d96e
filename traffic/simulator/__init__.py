"""The call-level simulator: the brokers' own code on a virtual clock."""
