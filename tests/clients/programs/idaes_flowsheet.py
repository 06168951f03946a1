"""Flash benzene and toluene. Then find the least duty that gives enough vapour."""

import json

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.solvers import get_solver
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
m.fs.flash = flash = Flash(property_package=m.fs.properties)
flash.inlet.flow_mol.fix(1)
flash.inlet.temperature.fix(368)
flash.inlet.pressure.fix(101325)
flash.inlet.mole_frac_comp[0, "benzene"].fix(0.5)
flash.inlet.mole_frac_comp[0, "toluene"].fix(0.5)
flash.heat_duty.fix(0)
flash.deltaP.fix(0)
flash.initialize()
state = flash.control_volume.properties_out[0]


def solved_by(solver):
    pyo.assert_optimal_termination(solver.solve(m))
    return {
        "vapour": pyo.value(flash.vap_outlet.flow_mol[0]),
        "benzene": pyo.value(flash.vap_outlet.mole_frac_comp[0, "benzene"]),
        "ratios": [pyo.value(p / state.pressure) for p in state.pressure_sat_comp.values()],
    }


answers = {"simulated": solved_by(get_solver())}
flash.heat_duty.unfix()
m.duty = pyo.Objective(expr=1e-3 * flash.heat_duty[0])
m.enough = pyo.Constraint(expr=flash.vap_outlet.flow_mol[0] >= 0.6)
answers["optimised"] = solved_by(get_solver("ipopt_v2"))
m.enough.set_value(flash.vap_outlet.flow_mol[0] >= 0.8)
answers["by name"] = solved_by(get_solver("largepen", writer_config={"linear_presolve": True}))
print(json.dumps(answers))
