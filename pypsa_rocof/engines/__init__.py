"""HiGHS, and any solver that linopy knows, behind one interface."""
