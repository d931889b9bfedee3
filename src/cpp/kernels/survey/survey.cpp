// Compiled once per instruction set, in single precision.
//
// See "The survey" in docs/theory.md.
#include "kernels/survey/homeward.hpp"
#include "kernels/survey/stretches.hpp"

namespace twpa::PYTWPA_ISA {

namespace {

// One vector of frequencies, on its way out and back.
class Batch {
    const SurveyJob& job_;
    const int modes_;
    Steps steps_;
    Homeward homeward_;
    Buffer load_store_;
    const Block loads_;
    int first_ = 0;

    void write(std::ptrdiff_t f, int l) {
        const int outputs = job_.outputs;
        const int pairs = static_cast<int>(job_.pairs.size());
        auto* flux = job_.flux + f * outputs * 2 * job_.kept;
        auto* dissipation = job_.dissipation + f * outputs * outputs * job_.kept;
        auto* effect = job_.effects + f * pairs * (job_.omitted + 1);
        for (int o = 0; o < outputs; ++o) {
            for (const Block& end : {homeward_.near_flux(), homeward_.far_flux})
                for (int m = 0; m < job_.kept; ++m) *flux++ = lane(end[m][o], l);
            for (int p = 0; p < outputs; ++p)
                for (int m = 0; m < job_.kept; ++m)
                    *dissipation++ = lane(homeward_.lost(o, p, m), l);
        }
        for (int pair = 0; pair < pairs; ++pair) {
            for (int k = 0; k < job_.omitted; ++k)
                *effect++ = lane(homeward_.omitted.effect(k, pair), l);
            *effect++ = lane(homeward_.change[pair], l);
        }
        job_.drift[f] = std::sqrt(lane(homeward_.drift(), l));
    }

   public:
    Outward outward;

    Batch(const SurveyJob& job, const MirroredImpedances& mirrored)
        : job_(job),
          modes_(job.kept + job.omitted),
          steps_(job, mirrored),
          homeward_(job, steps_),
          loads_(load_store_.shaped(2, modes_)),
          outward(job, steps_) {}

    void start(int first) {
        first_ = first;
        auto frequency = [&](int l) {
            return std::ptrdiff_t{std::min(first + l, job_.frequencies - 1)};
        };
        steps_.tune([&](int l, int m) { return job_.omega[frequency(l) * modes_ + m]; });
        for (int end = 0; end < 2; ++end) {
            for (int m = 0; m < modes_; ++m) {
                auto load = [&](int l) {
                    return job_.loads[(frequency(l) * 2 + end) * modes_ + m];
                };
                loads_[end][m] = {gather([&](int l) { return load(l).real(); }),
                                  gather([&](int l) { return load(l).imag(); })};
            }
        }
        outward.start(steps_.y, loads_[0]);
    }

    void turn() {
        outward.finish();
        homeward_.start(outward, steps_.y, loads_);
    }

    void retreat(Range levels) { homeward_.retreat(levels, outward); }

    void finish() {
        homeward_.finish(outward, loads_);
        for (int l = 0; l < lanes && first_ + l < job_.frequencies; ++l) write(first_ + l, l);
    }
};

// Frequencies that go out and back together, so that each cell is fetched from memory once.
struct Panel {
    Range frequencies;
    int length = 0;  // of the stretches that are tried first; zero if every cell is stepped
};

// In cells. A leap costs about as much as six steps, so a shorter stretch saves too little.
constexpr int shortest = 24, longest = 320;

// The length at which a stretch's error would be a little under the tolerance.
int suited_length(int length, double error) {
    constexpr double order = 7, aim = 0.5, most = 2, least = 0.6;
    const double factor = std::pow(aim * Stretches::tolerance / std::max(error, 1e-30), 1 / order);
    return std::min(static_cast<int>(length * std::clamp(factor, least, most)), longest);
}

// Halves a range until interpolation pays. The division depends on the job alone.
void divide(const SurveyJob& job, Range range, Stretches& stretches, std::vector<Panel>& panels) {
    constexpr int probe = 48, most_batches = 16;
    // A node costs two frequencies, since it has twice the columns.
    constexpr int fewest_batches = 3 * Stretches::node_batches;
    const int batches = vectors_for(range.size()), cells = job.plan->levels.count() - 1;
    if (batches < fewest_batches || cells < 4 * probe) {
        // With many sidebands a cell takes long to step, and its checkpoints take much memory.
        const int together = job.kept <= 24 ? 4 * lanes : lanes;
        for (int f = range.begin; f < range.end; f += together)
            panels.push_back({{f, std::min(f + together, range.end)}});
        return;
    }
    if (batches <= most_batches * Stretches::node_batches && stretches.cover(range)) {
        const double error = stretches.sample({cells / 2, cells / 2 + probe});
        const int length = suited_length(probe, error);
        // Halving would double the stretches, and also the nodes for each frequency.
        const bool is_best = 2 * length * Stretches::node_batches > 3 * batches;
        if (error < 30 * Stretches::tolerance && is_best) return panels.push_back({range, length});
    }
    const int middle = range.begin + batches / 2 * lanes;
    divide(job, {range.begin, middle}, stretches, panels);
    divide(job, {middle, range.end}, stretches, panels);
}

class PanelSurvey {
    const SurveyJob& job_;
    const MirroredImpedances& mirrored_;
    Worker& worker_;
    Stretches stretches_;
    std::deque<Batch> batches_;
    std::vector<std::vector<Vec>> weights_;
    int count_ = 0;

    static constexpr int chunk =
        32;  // cells that every batch passes in turn, while they are in cache

    // These return false if the run was cancelled.
    bool advance(Range levels) {
        for (int level = levels.begin; level < levels.end; level += chunk) {
            if (worker_.should_stop()) return false;
            for (int b = 0; b < count_; ++b)
                batches_[b].outward.advance({level, std::min(level + chunk, levels.end)});
        }
        return true;
    }

    bool retreat(int cells) {
        for (int level = cells; level > 0; level -= chunk) {
            if (worker_.should_stop()) return false;
            for (int b = 0; b < count_; ++b)
                batches_[b].retreat({std::max(level - chunk, 0), level});
        }
        return true;
    }

    // Where even the shortest stretch fails, ever more cells are stepped before the next is tried.
    bool leap(int cells, int length) {
        for (int level = 0, skip = 2 * shortest; level < cells;) {
            const Range stretch{level, std::min(level + length, cells)};
            if (worker_.should_stop()) return false;
            const double error = stretches_.sample(stretch);
            if (error < Stretches::tolerance) {
                for (int b = 0; b < count_; ++b)
                    batches_[b].outward.leap(stretches_.at(weights_[b]), stretch.end);
                level = stretch.end;
            } else if (stretch.size() <= shortest) {
                const int end = std::min(level + skip, cells);
                if (!advance({level, end})) return false;
                level = end;
                skip *= 2;
            }
            // Growth is slow, since a stretch that fails is wasted.
            length = std::clamp(suited_length(stretch.size(), error), shortest, length * 9 / 8);
        }
        return true;
    }

   public:
    PanelSurvey(const SurveyJob& job, const MirroredImpedances& mirrored, Worker& worker)
        : job_(job), mirrored_(mirrored), worker_(worker), stretches_(job, mirrored) {}

    void run(const Panel& panel) {
        const Range range = panel.frequencies;
        const int cells = job_.plan->levels.count() - 1;
        count_ = vectors_for(range.size());
        while (static_cast<int>(batches_.size()) < count_) batches_.emplace_back(job_, mirrored_);
        if (panel.length) stretches_.cover(range);
        weights_.clear();
        for (int b = 0, first = range.begin; b < count_; ++b, first += lanes) {
            batches_[b].start(first);
            if (panel.length) weights_.push_back(stretches_.weights(first, range.end));
        }
        if (!(panel.length ? leap(cells, panel.length) : advance({0, cells}))) return;
        for (int b = 0; b < count_; ++b) batches_[b].turn();
        if (!retreat(cells)) return;
        for (int b = 0; b < count_; ++b) batches_[b].finish();
    }
};

}  // namespace

void survey(const SurveyJob& job, int threads, const Poll& poll) {
    const MirroredImpedances mirrored = mirrored_impedances(job);
    std::vector<Panel> panels;
    {
        const FlushSubnormals flush;
        Stretches stretches(job, mirrored);
        divide(job, {0, job.frequencies}, stretches, panels);
    }
    // The long tasks go first, so that the threads finish together.
    std::stable_sort(panels.begin(), panels.end(), [](const Panel& a, const Panel& b) {
        return a.frequencies.size() > b.frequencies.size();
    });
    std::atomic<std::size_t> finished{0};
    run_parallel(
        panels.size(), threads, [&](std::size_t) { poll(finished); },
        [&](Worker& worker) {
            const FlushSubnormals flush;
            PanelSurvey panel(job, mirrored, worker);
            for (std::size_t task; worker.take(task); finished += panels[task].frequencies.size())
                panel.run(panels[task]);
        });
}

}  // namespace twpa::PYTWPA_ISA
