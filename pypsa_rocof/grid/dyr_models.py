"""The dynamic models of PSS/E that are known here: what each is, and its parameters in the order of a dyr record."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from pypsa_rocof.dynamics.governors import MODELS as GOVERNORS

_ROUND = "Td10 Td20 Tq10 Tq20 H D xd xq xd1 xq1 xd2 xl S10 S12"
_SALIENT = "Td10 Td20 Tq20 H D xd xq xd1 xd2 xl S10 S12"
_SALIENT_SUBTRANSIENT = "Td10 Td20 Tq10 Tq20 H D xd xq xd1 xq1 xd2 xq2 xl S10 S12 Kis"
MACHINES = {
    "GENCLS": "H D",
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENDCO": f"{_ROUND} Ta",
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENTRA": "Td10 H D xd xq xd1 S10 S12 AF",
    "GENTPJ1": _SALIENT_SUBTRANSIENT,
    "GENTPJU1": _SALIENT_SUBTRANSIENT,
}
_SATURATION = "E1 SE1 E2 SE2"
_DC = f"TR KA TA TB TC VRMAX VRMIN KE TE {{}} TF1 Switch {_SATURATION}"
# These have ANDES's names, and ANDES runs them all.
CONTROLS = {
    "SEXS": "TATB TB K TE EMIN EMAX",
    "SCRX": "TATB TB K TE EMIN EMAX CSWITCH rcrfd",
    "IEEET1": f"TR KA TA VRMAX VRMIN KE TE KF TF Switch {_SATURATION}",
    "IEEET2": f"TR KA TA VRMAX VRMIN KE TE KF TF TF2 {_SATURATION}",
    "IEEET3": "TR KA TA VRMAX VRMIN TE KF TF KP KI VBMAX KE",
    "IEEEX1": _DC.format("KF1"),
    "EXDC2": _DC.format("KF1"),
    "ESDC1A": _DC.format("KF"),
    "ESDC2A": _DC.format("KF"),
    "EXAC1": f"TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE {_SATURATION}",
    "EXAC2": f"TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE KL KH KF TF KC KD KE VLR {_SATURATION}",
    "EXAC4": "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC",
    "ESAC1A": f"TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE {_SATURATION} VRMAX VRMIN",
    "ESAC5A": f"TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 TF3 {_SATURATION}",
    "AC8B": f"TR kP kI kD Td VPMAX VPMIN KA TA VRMAX VRMIN KC KD KE TE VFEMAX VEMIN {_SATURATION}",
    "EXST1": "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF",
    "ESST1A": "UELc VOSc TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
    "ESST3A": "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM VMMAX VMMIN",
    "ESST4B": "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP",
    "IEEEST": "MODE busr A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL",
    "ST2CUT": "MODE busr MODE2 busr2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL",
    "IEEEVC": "rc xc",
    "REGCA1": "Lvplsw Tg Rrpwr Brkpt Zerox Lvpl1 Volim Lvpnt1 Lvpnt0 Iolim Tfltr Khv Iqrmax Iqrmin Accel",
    "REECB1": "busr PFFLAG VFLAG QFLAG PQFLAG Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0 Tp QMax QMin VMAX VMIN "
    "Kqp Kqi Kvp Kvi Tiq dPmax dPmin PMAX PMIN Imax Tpord",
    "REECA1": "busr PFFLAG VFLAG QFLAG PFLAG PQFLAG Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0 Iqfrz Thld Thld2 "
    "Tp QMax QMin VMAX VMIN Kqp Kqi Kvp Kvi Vref1 Tiq dPmax dPmin PMAX PMIN Imax Tpord Vq1 Iq1 Vq2 Iq2 Vq3 Iq3 Vq4 "
    "Iq4 Vp1 Ip1 Vp2 Ip2 Vp3 Ip3 Vp4 Ip4",
}
_DUAL_INPUT = "MODE busr MODE2 busr2 M N TW1 TW2 T6 TW3 TW4 T7 KS2 KS3 T8 T9 KS1 T1 T2 T3 T4"
# Only the AC physics runs these. They do not count as known, so a record that is broken is left out and not refused.
MORE_STABILISERS = {
    "IEE2ST": CONTROLS["ST2CUT"],
    "PSS2A": f"{_DUAL_INPUT} LSMAX LSMIN",
    "PSS2B": f"{_DUAL_INPUT} T10 T11 VS1MAX VS1MIN VS2MAX VS2MIN LSMAX LSMIN",
}
# REPCA1. Only its frequency droop is read, and only for a plant that may hold reserve.
PLANT_CONTROLLER = (
    *("busr", "bus1", "bus2", "circuit", "VCFlag", "RefFlag", "Fflag", "Tfltr", "Kp", "Ki", "Tft", "Tfv", "Vfrz", "Rc"),
    *("Xc", "Kc", "emax", "emin", "dbd1", "dbd2", "Qmax", "Qmin", "Kpg", "Kig", "Tp", "fdbd1", "fdbd2", "femax"),
    *("femin", "Pmax", "Pmin", "Tg", "Ddn", "Dup"),
)
PARAMETERS = {
    name: listed.split()
    for name, listed in (MACHINES | CONTROLS | {name: model.PARAMETERS for name, model in GOVERNORS.items()}).items()
}
# What a model is, by its name. The first that fits counts.
_ROLES = {
    "inverter": r"RE(GC|EC|PC|GFM|AX).*|WT(\d|[ADGPT][A-Z]).*|PV[GE]U?1|PVD1|PANELU?1|IRRADU?1|DERAU?1|GEW.*|CBEST",
    "machine": r"GEN.*|CGEN1|FRECHG|CIMTR\d",
    "governor": r".*GOV.*|GAST.*|IEEEG\d.*|IEESGO.*|W[SE]IEG1|WSHY.*|WPIDHY.*|URGS3T|URCSCT|TURCZT|"
    r"CRCMGV|H6E.*|HYG3U?1?",
    "stabiliser": r"PSS.*|STAB.*|IEEEST|IEE2ST|ST2CUT|PTIST\d|IVOST|OSTB.*|BEPSST",
    "exciter": r"EX.*|ES[ADSU].*|IEE+[TX]\d.*|IEEX2A|SEXS|SCRX|(AC|DC|ST)\d+[A-C].*|URST.*|URHIDT|BBSEX1|"
    r"REX.*|EMAC1T|CELIN",
}
# The inverter models that stand in a machine's place. The others only control one of these.
CONVERTERS = r"RE(GC|GFM).*|WT\dG.*|PVGU?1|PVD1|DERAU?1|GEWTG.*|CBEST"
_WORDS = ("M",)  # the id of a second machine


@dataclass(frozen=True)
class Record:
    """One model of one unit."""

    model: str
    values: tuple[str, ...]

    @classmethod
    def from_text(cls, text: str) -> list[Record]:
        """The records in a cell of a ``dyr_`` column, which slashes part."""
        records = (part.replace(",", " ").replace("'", " ").split() for part in text.split("/"))
        return [cls(fields[0].upper(), tuple(fields[1:])) for fields in records if fields and fields != ["nan"]]

    def __str__(self) -> str:
        return " ".join([self.model, *(re.sub(r"[\s/,']", "_", value) or "_" for value in self.values)])

    @property
    def known(self) -> bool:
        return self.model in PARAMETERS

    def named(self) -> dict[str, float]:
        """The parameters of a known model."""
        pairs = zip(PARAMETERS[self.model], self.values, strict=True)
        return {name: 0.0 if name in _WORDS else to_number(value) for name, value in pairs}

    def fault(self) -> str | None:
        """Why a record of a known model cannot be used, with the fix."""
        names = PARAMETERS[self.model]
        if len(self.values) != len(names):
            return f"{self.model} has {len(self.values)} values. It needs {len(names)}: {', '.join(names)}."
        values = self.named()
        for name, text in zip(names, self.values, strict=True):
            if not math.isfinite(values[name]):
                return f"{self.model} has '{text}' for {name}. Give a number, with a decimal point."
        governor = GOVERNORS.get(self.model)
        positive = governor.POSITIVE.split() if governor else ["xd1"] * (self.model in MACHINES and "xd1" in values)
        for name in positive + (governor.NOT_NEGATIVE.split() if governor else ["H"] * (self.model in MACHINES)):
            if values[name] < 0 or (values[name] == 0 and name in positive):
                wanted = "above 0" if name in positive else "of 0 or more"
                return f"{self.model} has {name} {values[name]:g}. Give a value {wanted}."
        if self.model == "IEEEG1" and sum(values[name] for name in ("K1", "K3", "K5", "K7")) <= 0:
            return "IEEEG1 has no power on its first shaft. Give K1, K3, K5 and K7 the shares of its stages."
        return None


def to_number(text: str) -> float:
    """A number as Fortran writes one; NaN if the text is none."""
    plain = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+)?", text.upper())
    return float(text.upper().replace("D", "E")) if plain else math.nan


def role_of(model: str) -> str:
    """A key of ``MODEL_COLUMNS``."""
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, model)), "other")
