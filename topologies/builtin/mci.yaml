# The MCI backbone. Its sites and which of them are joined come from "Internetmci" in the
# Internet Topology Zoo (Knight, Nguyen, Falkner, Bowden and Roughan, 2011; CC BY 4.0).
# Speeds are scaled to the three levels of Ling et al.: 45 Mbit/s becomes 4M, 90 becomes 5M,
# 155 and above 7M. Delay is great-circle distance at 200 km/ms. The areas are our own.
version: 1
name: mci
reservable: 90%
links:
  # backbone
  - {ends: [Austell, Rialto], capacity: 7M, delay: 15.0ms, area: 0}
  - {ends: [Austell, Washington], capacity: 7M, delay: 4.4ms, area: 0}
  - {ends: [Dallas, Independence], capacity: 4M, delay: 3.7ms, area: 0}
  - {ends: [Dallas, Rialto], capacity: 7M, delay: 9.6ms, area: 0}
  - {ends: [Dallas, Willow Springs], capacity: 7M, delay: 3.2ms, area: 0}
  - {ends: [Denver, Independence], capacity: 4M, delay: 4.6ms, area: 0}
  - {ends: [Denver, West Orange], capacity: 7M, delay: 13.0ms, area: 0}
  - {ends: [Denver, Willow Springs], capacity: 7M, delay: 5.9ms, area: 0}
  - {ends: [Independence, Willow Springs], capacity: 4M, delay: 1.6ms, area: 0}
  - {ends: [Washington, West Orange], capacity: 7M, delay: 1.6ms, area: 0}
  - {ends: [Washington, Willow Springs], capacity: 7M, delay: 6.6ms, area: 0}
  - {ends: [West Orange, Willow Springs], capacity: 7M, delay: 7.9ms, area: 0}
  # west
  - {ends: [Denver, San Francisco], capacity: 7M, delay: 7.6ms, area: 1}
  - {ends: [Denver, Seattle], capacity: 4M, delay: 8.2ms, area: 1}
  - {ends: [Los Angeles, Rialto], capacity: 5M, delay: 0.4ms, area: 1}
  - {ends: [Los Angeles, San Francisco], capacity: 4M, delay: 2.8ms, area: 1}
  - {ends: [Rialto, San Francisco], capacity: 7M, delay: 3.1ms, area: 1}
  - {ends: [Sacramento, San Francisco], capacity: 5M, delay: 0.6ms, area: 1}
  - {ends: [San Francisco, Seattle], capacity: 7M, delay: 5.5ms, area: 1}
  # south
  - {ends: [Austell, Dallas], capacity: 7M, delay: 5.7ms, area: 2}
  - {ends: [Austell, Greensboro], capacity: 4M, delay: 2.5ms, area: 2}
  - {ends: [Austell, Pompano Beach], capacity: 5M, delay: 4.7ms, area: 2}
  - {ends: [Dallas, Houston], capacity: 5M, delay: 1.8ms, area: 2}
  - {ends: [Greensboro, Washington], capacity: 4M, delay: 2.0ms, area: 2}
  - {ends: [Houston, Pompano Beach], capacity: 4M, delay: 7.7ms, area: 2}
  # north-east
  - {ends: [Charlton, New York], capacity: 4M, delay: 1.2ms, area: 3}
  - {ends: [Charlton, Washington], capacity: 4M, delay: 2.8ms, area: 3}
  - {ends: [Charlton, West Orange], capacity: 5M, delay: 1.2ms, area: 3}
  - {ends: [Charlton, Willow Springs], capacity: 4M, delay: 9.0ms, area: 3}
  - {ends: [Downers Grove, North Royalton], capacity: 7M, delay: 2.6ms, area: 3}
  - {ends: [Downers Grove, Willow Springs], capacity: 5M, delay: 3.2ms, area: 3}
  - {ends: [New York, West Orange], capacity: 5M, delay: 0.1ms, area: 3}
  - {ends: [North Royalton, West Orange], capacity: 5M, delay: 3.2ms, area: 3}
