"""Reading what users write: text, tables, numbers and settings."""
