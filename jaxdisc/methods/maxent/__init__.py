"""The maximum-entropy method. Start at `api.py`; docs/development.md leads through the rest."""
