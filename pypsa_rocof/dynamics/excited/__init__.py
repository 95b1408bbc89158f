"""Machines with their field, dampers, exciters and stabilisers on the AC network. See docs/theory/exciters.md."""
