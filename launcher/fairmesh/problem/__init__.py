"""An instance: its arrays, its file formats and the graph that its agents talk over."""
