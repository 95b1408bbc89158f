"""Every patch of PyPSA, linopy, ANDES and pandapower. tests/compat fails when one of those libraries moves."""
