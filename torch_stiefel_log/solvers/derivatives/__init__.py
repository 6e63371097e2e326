"""The linear solves of the implicit function theorem."""
