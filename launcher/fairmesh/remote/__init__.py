"""Running on other machines: ssh, cluster launch commands, installing and certificates."""
