"""`fairmesh import network`: links and demands become a problem of sharing bandwidth."""
