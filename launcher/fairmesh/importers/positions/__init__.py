"""`fairmesh import sensors`: the positions of sensors become a problem of battery lifetime."""
