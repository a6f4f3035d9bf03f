"""The answer agent by agent: accounts, tables and files."""
