"""Files as people save them: text in any common encoding, JSON, TOML, tables and numbers."""
