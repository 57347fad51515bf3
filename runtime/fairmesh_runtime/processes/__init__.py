"""The processes that the launcher starts, and the messages that control them."""
