// One level of threads. The calling thread works too, and is the only one that calls `poll`.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <functional>
#include <future>
#include <vector>

namespace twpa {

// Told how many tasks are done. It throws to stop the run.
using Poll = std::function<void(std::size_t)>;

class Worker {
   public:
    struct Shared {
        std::size_t tasks = 0;
        std::atomic<std::size_t> next{0}, done{0};
        std::atomic<bool> cancelled{false};
    };
    static constexpr std::chrono::milliseconds poll_interval{50};

    Worker(Shared& shared, const Poll* poll) : shared_(shared), poll_(poll) {}

    // Claims the next task, counting the last one as done.
    bool take(std::size_t& task) {
        if (busy_) ++shared_.done;
        task = shared_.next++;
        return busy_ = task < shared_.tasks && !should_stop();
    }

    // Long tasks call this often, so that Ctrl-C is prompt.
    bool should_stop() {
        if (poll_ && Clock::now() - polled_ > poll_interval) {
            (*poll_)(shared_.done);
            polled_ = Clock::now();
        }
        return shared_.cancelled;
    }

   private:
    using Clock = std::chrono::steady_clock;
    Shared& shared_;
    const Poll* poll_;
    Clock::time_point polled_ = Clock::now();
    bool busy_ = false;
};

inline void run_parallel(std::size_t tasks, int threads, const Poll& poll,
                         const std::function<void(Worker&)>& work) {
    Worker::Shared shared;
    shared.tasks = tasks;
    std::vector<std::future<void>> helpers;
    try {
        for (std::size_t t = 1; t < std::min(tasks, static_cast<std::size_t>(threads)); ++t) {
            helpers.push_back(std::async(std::launch::async, [&] {
                Worker worker(shared, nullptr);
                work(worker);
            }));
        }
        Worker caller(shared, &poll);
        work(caller);
        for (auto& helper : helpers) {
            while (helper.wait_for(Worker::poll_interval) != std::future_status::ready)
                poll(shared.done);
            helper.get();
        }
    } catch (...) {
        shared.cancelled = true;  // the futures join their threads as they are destroyed
        throw;
    }
}

}  // namespace twpa
