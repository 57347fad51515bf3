"""What agents say and decide, with no Trio, sockets, clocks or files.

Internal to fairmesh. docs/protocol.md specifies what goes on the wire.
"""
