"""Starting and attending processes, and making a result of what they report."""
