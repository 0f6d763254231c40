"""Every key of configurations and scenarios, declared once in pydantic models.

Validation, the live tags, the console's settings, the docs' key tables and `steadyloop schema`
all work from these declarations.
"""
