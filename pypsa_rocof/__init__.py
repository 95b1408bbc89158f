from pypsa_rocof.hook import FrequencySecurity
from pypsa_rocof.settings import Fiedler, VirtualInertia
from pypsa_rocof.assessment import assess
from pypsa_rocof.modes import island_modes
from pypsa_rocof.io.paper import read_paper_case
from pypsa_rocof.solving.driver import solve
from pypsa_rocof.io.pandapower import from_pandapower
from pypsa_rocof.io.files import read_network
from pypsa_rocof import cases
