# The four call types of Krasser, Owen, Grimminger, Huth and Sokol, at their medium arrival rate
# of 20 calls a second. They give no call length; 40 to 60 s roughly fits their Table 3. A TCP
# call also reserves bandwidth for its acknowledgements.
version: 1
duration: 210s
warm_up: 60s
traffic:
  - {class: ef, rate: 64.8k, frame: 162, reverse: 64.8k, max_losses: 1,
     arrivals: 6.667/s, holding: [40s, 60s]}
  - {class: af1, rate: 100k, frame: 500, reverse: 100k, max_losses: 2,
     arrivals: 3.333/s, holding: [40s, 60s]}
  - {class: af1, rate: 100k, frame: 500, protocol: tcp, reverse: 16k, max_losses: 2,
     arrivals: 3.333/s, holding: [40s, 60s]}
  - {class: be, rate: 100k, frame: 1000, protocol: tcp, reverse: 8k,
     arrivals: 6.667/s, holding: [40s, 60s]}
