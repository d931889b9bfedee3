// The order in which the small-signal sweep meets a circuit's branches, ports and N-ports.
//
// See "The front" in docs/theory.md.
#pragma once

#include <vector>

#include "plan/reduction.hpp"

namespace twpa {

struct Port {
    int a, b;
    double conductance;
};

// One port of an N-port that is known by its scattering matrix. Its outgoing wave is an unknown,
// numbered like a node, because an N-port need not have an admittance matrix.
struct Terminal {
    int a, b, wave;
    double conductance;
};

struct Scatterer {
    std::vector<Terminal> terminals;
    int table_offset;  // of its row-major matrix in each sideband's table
    bool lossy;
};

// What is assembled before one level is eliminated.
struct Stage {
    Range branches, ports, scatterers;
    // One node, its shunts, and one series branch (the last) to the one node of the next level.
    bool is_ladder;
};

struct SignalPlan {
    Levels levels;
    std::vector<Part> parts;
    std::vector<Branch> branches;  // in stage order
    std::vector<Port> ports;       // in the caller's order
    std::vector<int> port_order;   // in stage order
    std::vector<Scatterer> scatterers;
    std::vector<Stage> stages;
    Range longest_ladder;  // of consecutive stages
    int mixers = 0, table_size = 0;
    double two_level_omega = 0;  // kT/ħ of the two-level systems; positive if any part has them

    SignalPlan(int nodes, const std::vector<Edge>& edges, std::vector<Port> all_ports,
               std::vector<Scatterer> all_scatterers, const std::vector<int>& seeds);
};

}  // namespace twpa
