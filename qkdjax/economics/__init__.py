"""The paper's section V: cash flows, risk and the levelized cost of security.

Each equation is one function, whose docstring gives its number:

    (27), (28)      NPV and EAC                             value.py
    (29) to (31)    energy, leases and maintenance          costs.py
    (32) to (34)    SLA and store-now-decrypt-later risk    risk.py
    (35) to (41)    SecVal, LCoSec, CIS and net benefit     value.py
    (42)            Hybrid's breach hazard                  risk.py

`cashflow.py` lays the terms out by year, and `metrics.py` makes every reported figure from them. All of it
is traceable. An axis of architectures has the order PQC-only, QKD-only, Hybrid.
"""
