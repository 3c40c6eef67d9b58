"""The coupled days of Raheli, Werner and Kazempour, built from their published tables."""

import pandas as pd
import pypsa

import pypsa_hcng  # noqa: F401

MW_PER_KG_S = 50.03
Z_LINE = {0.0: (-1.74e-3, 0.993), 0.2: (-8.7e-4, 0.992)}


def coupled_day(folder, h2_fraction=0.0, diameters=1.0, quadratic=False, minutes=60):
    def table(name):
        return pd.read_csv(folder / f"{name}.csv", encoding="utf-8-sig")

    def profile(name):
        values = table(name).iloc[:, 1].to_numpy()[:288]
        return values.reshape(-1, minutes // 5).mean(axis=1)[:, None]

    def names(prefix, numbers):
        return [f"{prefix}{int(number)}" for number in numbers]

    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=1440 // minutes, freq=f"{minutes}min"))
    hours = minutes / 60
    n.snapshot_weightings = pd.Series(hours, n.snapshots)
    n.hcng.set_gas(h2_fraction=h2_fraction, compressibility=Z_LINE[h2_fraction])
    n.add("Carrier", "AC")

    t = table("gas/gas_nodes")
    limits = {"pressure_min": t.Pmin_MPa, "pressure_max": t.Pmax_MPa, "pressure_set": t.Pslack_MPa}
    n.hcng.add("GasBus", names("g", t.Node_No), **{k: 10 * v.values for k, v in limits.items()})
    t = table("gas/gas_pipes")
    n.hcng.add(
        "Pipeline",
        names("pipe", t.Pipe_No),
        bus0=names("g", t.From_Node),
        bus1=names("g", t.To_Node),
        length=t.Length_m.values / 1000,
        diameter=t.Diameter_m.values * diameters,
        friction=t.friction.values,
    )
    t = table("gas/gas_compressors")
    n.hcng.add(
        "Compressor",
        names("compressor", t.Compressor_No),
        bus0=names("g", t.From_Node),
        bus1=names("g", t.To_Node),
        ratio_max=t.CR_Max.values,
        fuel_share=0.005,
    )
    t = table("gas/gas_supply")
    n.add(
        "Generator",
        names("supply", t.Supply_No),
        bus=names("g", t.Node),
        p_nom=t.Smax_kg_s.values * MW_PER_KG_S,
        marginal_cost=t.C1_per_kgh.values / MW_PER_KG_S,
        marginal_cost_quadratic=quadratic * t.C2_per_kgh2.values / MW_PER_KG_S**2,
    )

    n.add("Bus", names("e", table("power/buses_EL").Bus_No))
    t = table("power/lines")
    ends = {"bus0": names("e", t.Start), "bus1": names("e", t.Stop)}
    n.add(
        "Line",
        names("line", t.Line_num),
        x=t.X_pu.values,
        r=1e-6,
        s_nom=t.Capacity_MW.values,
        **ends,
    )
    t = table("power/windgenerators")
    wind = profile("power/wind_profile").repeat(len(t), axis=1)
    buses = names("e", t.EL_node)
    n.add("Generator", names("wind", t.Wind_num), bus=buses, p_nom=t.Pmax_MW.values, p_max_pu=wind)
    units = table("power/dispatchablegenerators")
    t = units[units.Type != "NGFPP"]
    ramp = (t.P_up_MW_h / t.Pmax_MW).values * hours
    n.add(
        "Generator",
        names("unit", t.Gen_num),
        bus=names("e", t.EL_node),
        p_nom=t.Pmax_MW.values,
        marginal_cost=t.C1_per_MWh.values,
        marginal_cost_quadratic=quadratic * t.C2_per_MWh2.values,
        ramp_limit_up=ramp,
        ramp_limit_down=ramp,
    )
    t = units[units.Type == "NGFPP"]
    ramp = (t.P_up_MW_h / t.Pmax_MW).values
    n.hcng.add(
        "GasTurbine",
        names("turbine", t.Gen_num),
        bus0=names("g", t.NG_node),
        bus1=names("e", t.EL_node),
        p_nom_el=t.Pmax_MW.values,
        efficiency=1 / (t.Conversion_kg_sMW.values * MW_PER_KG_S),
        ramp_limit_up=ramp,
        ramp_limit_down=ramp,
    )

    gas, power = table("gas/gas_load"), table("power/electricity_load")
    for side, buses, peak, shape, price in (
        ("gas", names("g", gas.Node), gas.Load_kg_s.values * MW_PER_KG_S, "gas/gas", 200),
        ("power", names("e", power.EL_Node), power.Load_MW.values, "power/electricity", 1000),
    ):
        share = profile(f"{shape}_profile").repeat(len(peak), axis=1)
        loads = names(f"{side} load", range(len(peak)))
        n.add("Load", loads, bus=buses, p_set=share * peak)
        n.add("Generator", loads, bus=buses, p_nom=peak, p_max_pu=share, marginal_cost=price)
    return n
