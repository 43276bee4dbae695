"""The study folder: its description, its pictures and the observers' answers."""
