# A made-up network with all that is awkward in the Topology Zoo.
graph [
  label "Coast"
  node [ id 0 label "Port Ann" Longitude 0.0 Latitude 0.0 ]
  node [ id 1 label "Bay &amp; Dunes" Longitude 9.0 Latitude 0.0 ]
  node [ id 2 label "Port Ann" Longitude 9.0 Latitude 1.8 ]
  node [ id 3 label "None" ]
  node [ id 4 label "M&#252;hle" Longitude 4.0 Latitude 4.0 ]
  edge [ source 0 target 1 LinkLabel "155 Mbps OC-3" LinkSpeedRaw 155000000.0 ]
  edge [ source 1 target 0 LinkLabel "45 Mbps DS-3" ]
  edge [ source 1 target 2 LinkLabel "OC-12c" ]
  edge [ source 2 target 2 LinkLabel "10 Gbps" ]
  edge [ source 2 target 3 LinkLabel "Dark Green" ]
]
