"""The design file: its schema, the line that it describes, and its chips. Private."""
