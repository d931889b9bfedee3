// One step of block-tridiagonal elimination, for levels that are not a plain ladder: assemble the
// level with the next one and the ports, then take the Schur complement.
//
// See "The front" in docs/theory.md.
#pragma once

#include "kernels/signal/front.hpp"

namespace twpa::PYTWPA_ISA {

class Nodal {
    const SignalJob& job_;
    const SignalPlan& plan_;
    Branches& branches_;
    Front& front_;
    const int modes_;
    int level_ = 0;
    std::array<std::ptrdiff_t, lanes> frequency_{};
    std::vector<Complex> conductance_;
    Buffer inverse_, change_, flux_, current_;

    // The flux of node a, less those of b and c and that of the tap. Any node may be ground.
    struct Across {
        int a, b, c = ground;
        Tap tap{};
    };

    template <class Function>
    void for_each_node(Across across, Function visit) const {
        const Tap& tap = across.tap;
        const std::pair<int, double> terms[] = {
            {across.a, 1}, {across.b, -1}, {across.c, -1}, {tap.a, -tap.ratio}, {tap.b, tap.ratio}};
        const Levels& levels = plan_.levels;
        for (const auto& [node, weight] : terms) {
            if (node == ground) continue;
            const int before = levels.level[node] == level_ ? 0 : levels.width(level_);
            visit((before + levels.position[node]) * modes_, splat(weight));
        }
    }

    template <class Function>
    void for_each_block(Across rows, Across columns, Function visit) {
        for_each_node(rows, [&](int row, Vec row_sign) {
            for_each_node(columns, [&](int column, Vec column_sign) {
                visit(front_.matrix.part(row, column, modes_, modes_), row_sign * column_sign);
            });
        });
    }

    void stamp_diagonal(Across rows, Across columns, const Complex* values, double scale = 1) {
        for_each_block(rows, columns, [&](Block block, Vec sign) {
            for (int m = 0; m < modes_; ++m)
                block[m][m] = block[m][m] + (sign * splat(scale)) * values[m];
        });
    }

    // The flux as a matrix over the Gram forms' variables.
    Block flux_of(Across across) {
        const Block flux = clear(flux_.shaped(modes_, front_.gram.size()));
        for_each_node(across, [&](int column, Vec sign) {
            for (int m = 0; m < modes_; ++m) flux[m][column + m].re = flux[m][column + m].re + sign;
        });
        return flux;
    }

    const Complex* resistor(double conductance) {
        for (int m = 0; m < modes_; ++m) conductance_[m] = branches_.resistor(conductance, m);
        return conductance_.data();
    }

    void add_branch(const Branch& branch) {
        const Across across{branch.a, branch.b, ground, branch.tap};
        const bool dissipates = branch.lossy && front_.tracks_loss;
        if (branch.linear()) {
            const Complex* values = branches_.diagonal({false, branch.part});
            stamp_diagonal(across, across, values);
            if (dissipates) front_.gram.add(flux_of(across), values);
            return;
        }
        const Block k = branches_.admittance(branch);
        for_each_block(across, across, [&](Block block, Vec sign) {
            for (int m = 0; m < modes_; ++m)
                for (int n = 0; n < modes_; ++n) block[m][n] = block[m][n] + sign * k[m][n];
        });
        if (dissipates) {
            const Block flux = flux_of(across), current = current_.shaped(modes_, flux.cols);
            multiply<Into::set>(k, flux, current);
            branches_.dissipate(branch, flux, current, front_.gram);
        }
    }

    // With outgoing waves β and incident waves α = φ − β, terminal i draws y(φ − 2β), the waves
    // obey y(β − Sα) = 0, and the N-port dissipates Im y · (|α|² − |β|²). Here φ is a
    // terminal's flux, y is jω times its reference conductance, and S is the tabulated matrix.
    void add_scatterer(const Scatterer& scatterer) {
        int entry = scatterer.table_offset;
        for (const Terminal& out : scatterer.terminals) {
            const Across flux{out.a, out.b}, wave{out.wave, ground};
            const Complex* y = resistor(out.conductance);
            stamp_diagonal(flux, flux, y);
            stamp_diagonal(flux, wave, y, -2);
            stamp_diagonal(wave, wave, y);
            if (scatterer.lossy && front_.tracks_loss) {
                front_.gram.add(flux_of({out.a, out.b, out.wave}), y);
                front_.gram.add(flux_of(wave), y, -1);
            }
            for (const Terminal& in : scatterer.terminals) {
                Complex* coupling = current_.shaped(1, modes_).data;
                for (int m = 0; m < modes_; ++m) {
                    auto s = [&](int l) {
                        return job_.tables[(frequency_[l] * modes_ + m) * plan_.table_size + entry];
                    };
                    coupling[m] = y[m] * Complex{gather([&](int l) { return s(l).real(); }),
                                                 gather([&](int l) { return s(l).imag(); })};
                }
                stamp_diagonal(wave, {in.a, in.b, in.wave}, coupling, -1);
                ++entry;
            }
        }
    }

    void add_port(int place, int nodes) {
        const int index = plan_.port_order[place];
        const Port& port = plan_.ports[index];
        const Across across{port.a, port.b};
        stamp_diagonal(across, across, resistor(port.conductance));
        if (job_.drives.empty()) return;
        for_each_node(across, [&](int at, Vec sign) {
            for (int m = 0; m < modes_; ++m)
                front_.matrix[nodes + place * modes_ + m][at + m].re = sign;
            int column = nodes;
            for (const auto* drives : {&front_.noisy, &front_.silent}) {
                for (int drive : *drives) {
                    const int target = job_.drives[drive];
                    if (target / modes_ == index)
                        front_.matrix[at + target % modes_][column].re = -sign;
                    ++column;
                }
            }
        });
    }

    // Copies the front into a matrix that also holds the next level and this stage's ports.
    void widen(const Stage& stage, int own, int next) {
        const int noisy = static_cast<int>(front_.noisy.size());
        const int silent = static_cast<int>(front_.silent.size());
        for (int place = stage.ports.begin; place < stage.ports.end; ++place)
            for (int drive = 0; drive < static_cast<int>(job_.drives.size()); ++drive)
                if (job_.drives[drive] / modes_ == plan_.port_order[place])
                    (job_.noisy_slot[drive] >= 0 ? front_.noisy : front_.silent).push_back(drive);
        const int all_noisy = static_cast<int>(front_.noisy.size());
        const int drives = all_noisy + static_cast<int>(front_.silent.size());
        const int nodes = own + next, held = front_.unknowns;
        const Block old = front_.matrix;
        const int outputs = job_.drives.empty() ? 0 : stage.ports.end * modes_;
        const Block wide = clear(front_.fresh(nodes + outputs, nodes + drives));
        auto carry = [&](Block from, Block to) {
            copy(from.left(held), to);
            copy(from.part(0, held, from.rows, noisy), to.from_column(nodes));
            copy(from.part(0, held + noisy, from.rows, silent), to.from_column(nodes + all_noisy));
        };
        carry(old.top(held), wide);
        carry(old.from_row(held), wide.from_row(nodes));
        front_.matrix = wide;
        if (front_.tracks_loss) front_.gram.widen(held, nodes - held, all_noisy - noisy);
    }

   public:
    Nodal(const SignalJob& job, Branches& branches, Front& front)
        : job_(job),
          plan_(*job.plan),
          branches_(branches),
          front_(front),
          modes_(job.modes),
          conductance_(modes_) {}

    void tune(const std::array<std::ptrdiff_t, lanes>& frequency) { frequency_ = frequency; }

    void step(int level) {
        level_ = level;
        const Stage& stage = plan_.stages[level];
        const int own = plan_.levels.width(level) * modes_,
                  next = plan_.levels.width(level + 1) * modes_;
        widen(stage, own, next);
        for (int i = stage.branches.begin; i < stage.branches.end; ++i)
            add_branch(plan_.branches[i]);
        for (int i = stage.ports.begin; i < stage.ports.end; ++i) add_port(i, own + next);
        for (int i = stage.scatterers.begin; i < stage.scatterers.end; ++i)
            add_scatterer(plan_.scatterers[i]);

        // [D U; L R] → R − L·D⁻¹·U, where D is this level's own block and R is all that remains.
        const Block top = front_.matrix.top(own), rest = front_.matrix.from_row(own);
        const Block inverse = inverse_.shaped(own, own),
                    change = change_.shaped(own, top.cols - own);
        branches_.inverter.invert_refined(top.left(own), inverse);
        multiply<Into::set_negative>(inverse, top.from_column(own), change);
        multiply<Into::add>(rest.left(own), change, rest.from_column(own));
        if (front_.tracks_loss) front_.gram.substitute(change, 0);
        front_.matrix = rest.from_column(own);
        front_.unknowns = next;
    }
};

}  // namespace twpa::PYTWPA_ISA
