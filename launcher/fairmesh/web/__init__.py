"""A service or a serving device over HTTP. Nothing imports this unless --http is given."""
