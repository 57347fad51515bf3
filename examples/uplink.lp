\ Two offices share an uplink. The south needs four times as much as the north.
Maximize
 level: w
Subject To
 uplink: flow[north] + flow[south] <= 10
 north: flow[north] - w >= 0
 south: flow[south] - 4 w >= 0
End
