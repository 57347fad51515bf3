"""What is decided before any process starts: the cluster, the layout and the fault plan."""
