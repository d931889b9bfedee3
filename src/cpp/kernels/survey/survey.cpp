// Compiled twice per instruction set: in single precision to survey, and in double for all of S.
//
// See "The survey" in docs/theory.md.
#include "kernels/survey/ends.hpp"
#include "kernels/survey/homeward.hpp"
#include "kernels/survey/outward.hpp"
#include "kernels/survey/stretches.hpp"

namespace twpa::PYTWPA_ISA {

namespace {

// One vector of frequencies, on its way out and back.
class Batch {
    const SurveyJob& job_;
    const int modes_;
    Steps steps_;
    Homeward homeward_;
    Ends ends_;
    Buffer load_store_;
    const Block loads_;
    std::array<int, lanes> frequencies_{};

    void write(std::ptrdiff_t f, int l) {
        const int outputs = job_.outputs;
        const int pairs = static_cast<int>(job_.pairs.size());
        auto* flux = job_.flux + f * outputs * 2 * job_.kept;
        auto* dissipation = job_.dissipation + f * outputs * outputs * job_.kept;
        auto drive = [&](int o) { return lane(homeward_.settler.drive(o), l); };
        for (int o = 0; o < outputs; ++o) {
            for (const Block& end : {homeward_.near_flux(), homeward_.far_flux})
                for (int m = 0; m < job_.kept; ++m) *flux++ = lane(end[m][o], l) / drive(o);
            for (int p = 0; p < outputs; ++p)
                for (int m = 0; m < job_.kept; ++m)
                    *dissipation++ =
                        lane(homeward_.lost(o, p, m), l) / (std::conj(drive(o)) * drive(p));
        }
        for (int pair = 0; pair < pairs; ++pair) {
            auto* effect = job_.effects + (f * pairs + pair) * (job_.omitted + 1);
            for (int k = 0; k < job_.omitted; ++k)
                *effect++ = lane(homeward_.omitted.effect(k, pair), l);
            *effect = lane(homeward_.change[pair], l);
        }
        job_.drift[f] = std::sqrt(lane(homeward_.settler.drift(), l));
    }

    void write_all() {
        const Block flux = ends_.solve(outward.checkpoints.last().flux, steps_.y, loads_[1]);
        for (int l = 0; l < lanes; ++l) {
            auto* entry = job_.all_flux + std::ptrdiff_t{frequency(l)} * flux.rows * flux.cols;
            for (int o = 0; o < flux.cols; ++o)
                for (int i = 0; i < flux.rows; ++i)
                    *entry++ = lane(flux[(i + job_.kept) % flux.rows][o], l);
        }
    }

   public:
    Outward outward;

    Batch(const SurveyJob& job, const Chain& chain)
        : job_(job),
          modes_(job.kept + job.omitted),
          steps_(job, chain),
          homeward_(job, steps_),
          loads_(load_store_.shaped(2, modes_)),
          outward(job, steps_) {}

    int frequency(int l) const { return frequencies_[static_cast<std::size_t>(l)]; }

    // Spare lanes repeat the last frequency.
    void start(const int* frequencies, int count) {
        for (int l = 0; l < lanes; ++l)
            frequencies_[static_cast<std::size_t>(l)] = frequencies[std::min(l, count - 1)];
        steps_.tune([&](int l) { return frequency(l); });
        for (int end = 0; end < 2; ++end) {
            for (int m = 0; m < modes_; ++m) {
                auto load = [&](int l) {
                    return job_.loads[(std::ptrdiff_t{frequency(l)} * 2 + end) * modes_ + m];
                };
                loads_[end][m] = {gather([&](int l) { return load(l).real(); }),
                                  gather([&](int l) { return load(l).imag(); })};
            }
        }
        outward.start(steps_.y, loads_[0]);
    }

    void arrive() {
        outward.finish();
        for (int l = 0; l < lanes; ++l)
            job_.rebases[frequency(l)] =
                1.0 * outward.checkpoints.count() / job_.plan->levels.count();
        if (job_.all_flux) write_all();
    }

    void turn() { homeward_.start(outward.checkpoints, loads_); }

    void retreat(Range levels) { homeward_.retreat(levels, outward.checkpoints); }

    void finish() {
        homeward_.finish(outward.checkpoints, loads_);
        for (int l = 0; l < lanes; ++l) write(frequency(l), l);
    }

    // The error in S that the way back found in the checkpoints.
    double mismatch(int l) const {
        return std::sqrt(lane(homeward_.settler.false_reflection(), l));
    }
};

// Frequencies that go out and back together, so that each cell is fetched from memory once.
struct Panel {
    std::vector<int> frequencies;
    bool leaps;  // or else every cell is stepped
};

void add_panels(const SurveyJob& job, const std::vector<int>& frequencies, bool leaps, int threads,
                std::vector<Panel>& panels) {
    // With many sidebands a cell takes long to step, and its checkpoints take much memory.
    const int count = static_cast<int>(frequencies.size()), most = job.kept <= 24 ? 4 : 1;
    const int together = lanes * std::clamp(vectors_for(count) / (2 * threads), 1, most);
    for (int first = 0; first < count; first += together) {
        const auto begin = frequencies.begin() + first;
        panels.push_back({{begin, begin + std::min(together, count - first)}, leaps});
    }
}

class PanelSurvey {
    const SurveyJob& job_;
    const Chain& chain_;
    const Stretches& stretches_;
    Worker& worker_;
    std::deque<Batch> batches_;
    Buffer transfer_;
    int count_ = 0;

    // Cells that every batch passes in turn, while they are in cache.
    static constexpr int chunk = 32;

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

    bool leap() {
        std::vector<std::vector<Complex>> weights;
        for (int b = 0; b < count_; ++b)
            weights.push_back(stretches_.weights([&](int l) { return batches_[b].frequency(l); }));
        for (int stretch = 0; stretch < stretches_.count(); ++stretch) {
            const Range cells = stretches_.cells_of(stretch);
            if (!stretches_.has_values(stretch)) {
                if (!advance(cells)) return false;
                continue;
            }
            for (int b = 0; b < count_; ++b)
                batches_[b].outward.leap(stretches_.at(stretch, weights[b], transfer_), cells.end);
        }
        return true;
    }

   public:
    PanelSurvey(const SurveyJob& job, const Chain& chain, const Stretches& stretches,
                Worker& worker)
        : job_(job), chain_(chain), stretches_(stretches), worker_(worker) {}

    // The way back steps through every cell, and so checks the leaps. Those frequencies at which
    // they were poor are left in the panel.
    void run(Panel& panel) {
        const std::vector<int> frequencies = std::exchange(panel.frequencies, {});
        const int cells = job_.plan->levels.count() - 1,
                  size = static_cast<int>(frequencies.size());
        count_ = vectors_for(size);
        while (static_cast<int>(batches_.size()) < count_) batches_.emplace_back(job_, chain_);
        for (int b = 0; b < count_; ++b)
            batches_[b].start(frequencies.data() + b * lanes, size - b * lanes);
        if (!(panel.leaps ? leap() : advance({0, cells}))) return;
        for (int b = 0; b < count_; ++b) batches_[b].arrive();
        if (!job_.columns()) return;
        for (int b = 0; b < count_; ++b) batches_[b].turn();
        if (!retreat(cells)) return;
        for (int b = 0; b < count_; ++b) batches_[b].finish();
        for (int i = 0; i < size; ++i) {
            const double mismatch = panel.leaps ? batches_[i / lanes].mismatch(i % lanes) : 0;
            job_.leap_error[frequencies[i]] = mismatch;
            if (!(mismatch < job_.most_leap_error)) panel.frequencies.push_back(frequencies[i]);
        }
    }
};

void survey_slice(const SurveyJob& job, const Chain& chain, const Stretches& stretches, int threads,
                  const Poll& report, std::atomic<std::size_t>& finished) {
    std::vector<int> stepped, leaping;
    for (int f = 0; f < job.frequencies; ++f)
        (stretches.serves(f) ? leaping : stepped).push_back(f);
    for (const bool leaps : {true, false}) {
        std::vector<Panel> panels;
        add_panels(job, leaps ? leaping : stepped, leaps, threads, panels);
        run_parallel(panels.size(), threads, report, [&](Worker& worker) {
            const FlushSubnormals flush;
            PanelSurvey surveyor(job, chain, stretches, worker);
            for (std::size_t task; worker.take(task);) {
                const std::size_t size = panels[task].frequencies.size();
                surveyor.run(panels[task]);
                finished += size - panels[task].frequencies.size();
            }
        });
        for (const Panel& panel : panels)
            stepped.insert(stepped.end(), panel.frequencies.begin(), panel.frequencies.end());
        std::sort(stepped.begin(), stepped.end());
    }
}

}  // namespace

bool survey(const SurveyJob& job, int threads, const Poll& poll) {
    constexpr int most_together = 2048;  // frequencies, whose samples then take some megabytes
    std::atomic<std::size_t> finished{0};
    const Poll report = [&](std::size_t) { poll(finished); };
    const Chain chain(job);
    // Where leaps do not pay, the segments of signal/ are the quicker way to all of S.
    if (job.all_flux && !chain.is_mirrored()) return false;
    const std::int64_t slices = (job.frequencies + most_together - 1) / most_together;
    auto start = [&](int slice) {
        return static_cast<int>(std::int64_t{job.frequencies} * slice / slices);
    };
    for (int slice = 0; slice < slices; ++slice) {
        const SurveyJob part = job.slice({start(slice), start(slice + 1)});
        const Stretches stretches(part, chain, threads, report);
        if (job.all_flux && slice == 0 && !stretches.count()) return false;
        survey_slice(part, chain, stretches, threads, report, finished);
    }
    return true;
}

}  // namespace twpa::PYTWPA_ISA
