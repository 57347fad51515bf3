"""The former path of `averaging.records`, which only the wire's tests still import."""

from fairmesh_protocol.algorithms.averaging.records import Records

__all__ = ["Records"]
