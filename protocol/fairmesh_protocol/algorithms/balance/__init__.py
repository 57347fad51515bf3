"""balance, the default algorithm: agents follow prices that their rows set."""
