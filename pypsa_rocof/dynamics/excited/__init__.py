"""Machines with their field, dampers, exciters and stabilisers on the AC network. docs/exciters.md describes them."""
