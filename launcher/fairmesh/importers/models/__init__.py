"""`fairmesh import lp`: a max-min or packing LP, from an MPS or CPLEX-LP file."""
