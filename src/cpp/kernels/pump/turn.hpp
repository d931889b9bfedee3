// Turns each phasor by its own angle a: x → x·e^(ja), or with a step s, (x + s − ja·x)·e^(ja).
//
// See "Steps as rotations" in docs/theory.md.
#pragma once

#include "kernels.hpp"
#include "kernels/laws.hpp"

namespace twpa::PYTWPA_ISA {

inline void turn(const TurnJob& job) {
    const int dc = job.size % 2, modes = job.size / 2, width = vectors_for(modes);
    std::vector<Vec> orders(job.tones * width, splat(0.0)), parts(3 * width);
    for (int tone = 0; tone < job.tones; ++tone)
        std::copy_n(job.orders + tone * modes, modes, scalars(orders.data() + tone * width));
    Vec *angles = parts.data(), *sines = angles + width, *cosines = sines + width;
    for (std::ptrdiff_t node = 0; node < job.nodes; ++node) {
        for (int j = 0; j < width; ++j) {
            Vec angle = splat(0.0);
            for (std::ptrdiff_t tone = 0; tone < job.tones; ++tone)
                angle = mul_add(splat(job.angles[tone * job.nodes + node]),
                                orders[tone * width + j], angle);
            angles[j] = angle;
            sine_cosine(angle, sines[j], cosines[j]);
        }
        const double* x = job.x + node * job.size;
        const double* step = job.step ? job.step + node * job.size : nullptr;
        double* out = job.turned + node * job.size;
        if (dc) out[0] = x[0] + (step ? step[0] : 0);
        for (int m = 0, i = dc; m < modes; ++m, i += 2) {
            double re = x[i], im = x[i + 1];
            if (step) {
                re += step[i] + scalars(angles)[m] * x[i + 1];
                im += step[i + 1] - scalars(angles)[m] * x[i];
            }
            out[i] = re * scalars(cosines)[m] - im * scalars(sines)[m];
            out[i + 1] = re * scalars(sines)[m] + im * scalars(cosines)[m];
        }
    }
}

}  // namespace twpa::PYTWPA_ISA
