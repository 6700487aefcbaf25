"""Result rows, tables and reports of the recipes."""
