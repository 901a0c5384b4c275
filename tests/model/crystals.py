"""Crystal files written for these tests."""

from pathlib import Path

RUTILE = (Path(__file__).parents[2] / "examples" / "MnF2.cif").read_text()

_ATOMS = "loop_\n" + "".join(
    f"_atom_site_{tag}\n" for tag in ("label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy")
)


def cif(cell, symmetry, atoms, more="", name="made"):
    tags = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    lengths = "".join(f"_cell_{tag} {x}\n" for tag, x in zip(tags, cell, strict=True))
    return f"data_{name}\n{lengths}{symmetry}\n{_ATOMS}" + "\n".join(atoms) + f"\n{more}\n"


PYROCHLORE = cif(
    ["10.03(1)"] * 3 + [90] * 3,
    "_symmetry_space_group_name_H-M 'F d -3 m :2'",
    ["Yb1 Yb3+ 0.5 0.5 0.5 1.0", "Ti1 Ti4+ 0 0 0 ?", "O1 O2- 0.375 0.375 0.375 1"],
)

# A triangular lattice in its orthorhombic cell, where a rotation has fractional coefficients.
TRIGONAL = cif(
    [3, 5.196152, 7, 90, 90, 90],
    "loop_\n_space_group_symop.operation_xyz\n"
    + "\n".join(["x,y,z", "-x/2-3y/2,x/2-y/2,z", "-1/2x+3/2y,-1/2x-1/2y,z"])
    + "\nloop_\n_space_group_symop.centering_xyz\nx,y,z\nx+1/2,y+1/2,z",
    ["NiA Ni 0 0 0 1"],
)

# Layers of parallel moments, reversed by a centring that reverses time.
MAGNETIC = cif(
    [4, 4, 9, 90, 90, 90],
    "_parent_propagation_vector.kxkykz [0 0 1/2]\n"
    "loop_\n_space_group_symop_magn_operation.id\n_space_group_symop_magn_operation.xyz\n"
    "1 x,y,z,+1\n2 -y,x,z,+1\n3 -x,-y,z,+1\n4 y,-x,z,+1\n"
    "loop_\n_space_group_symop_magn_centering.id\n_space_group_symop_magn_centering.xyz\n"
    "1 x,y,z,+1\n2 x,y,z+1/2,-1",
    ["Cu1 Cu 0 0 0 1"],
    "loop_\n_atom_site_moment.label\n"
    + "".join(f"_atom_site_moment.crystalaxis_{axis}\n" for axis in "xyz")
    + "Cu1 0 0 0.9(1)",
)
