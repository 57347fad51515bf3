"""A deployment that stays up while its problem changes."""
