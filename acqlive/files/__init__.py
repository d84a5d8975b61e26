"""Everything on disk: stacks in many formats, tables, the session folder and the preferences."""
