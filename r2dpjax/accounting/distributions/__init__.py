"""The one accountant of privacy loss distributions. It sees tables, and never a mechanism."""
