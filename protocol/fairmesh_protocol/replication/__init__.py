"""How serving devices agree on their rows, with no launcher to tell them."""
