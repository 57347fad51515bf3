"""`fairmesh demo`: real traffic through a network of namespaces, with fairmesh and without."""
