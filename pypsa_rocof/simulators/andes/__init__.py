"""ANDES as a simulator, with the units' own dyr models; and the classical case against which ours is checked."""
