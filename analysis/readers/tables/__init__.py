"""Reads text files and workbooks as tables, whatever their columns mean."""
