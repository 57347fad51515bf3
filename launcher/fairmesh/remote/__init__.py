"""Running on other machines: host files, ssh, cluster launch commands and certificates."""
