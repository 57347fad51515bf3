"""The versions and the protocol's bounds, together so that their relations can be seen."""

RELEASE = "0.3.0"
PROTOCOL_VERSION = 3  # Any change to what agents send or compute needs a new one.
# What a launcher and its hosts must have in common: control links are not part of the protocol.
EDITION = f"{RELEASE}/{PROTOCOL_VERSION}"

HANDSHAKE_BYTES_MAX = 256  # All that a stranger can make us buffer.
FRAME_BYTES_MAX = 2**28

RADIUS_MAX = 10_000
ROUNDS_MAX = 1_000_000
ID_MAX = 2**31 - 1  # Two ids pack into one int64 sort key.

# A benefit is a quotient of two coefficients, which must stay far inside a double's range.
COEFFICIENT_MIN = 1e-100
COEFFICIENT_MAX = 1e100
VALUE_MAX = 1e200
COEFFICIENTS_MAX = 20_000_000

# Shares are integers, so that moving them conserves capacity exactly. This many units make up
# the even share, 1/|V_i| of a resource.
EVEN_SHARE = 2**38
# In a service, blocks may differ on who is in a row. So there every row counts as this many even
# shares, whatever its number of members.
SERVICE_ROW_SHARES = 2**16
WHOLE_ROW = SERVICE_ROW_SHARES * EVEN_SHARE

assert EVEN_SHARE * COEFFICIENTS_MAX < 2**63, "the sum of all shares must fit an int64"
