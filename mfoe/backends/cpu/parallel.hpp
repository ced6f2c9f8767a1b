// A parallel loop whose threads live for one call. With no pool, nothing has to be repaired after
// fork, no lock is shared between callers, and no idle thread spins against BLAS's or torch's.
#pragma once

#include <algorithm>
#include <atomic>
#include <system_error>
#include <thread>
#include <vector>

#include "kernel.hpp"

namespace mfoe {

// For passes that only stream through memory: about as long as a thread takes to start.
constexpr Index pixels_per_job = 1 << 16;

// Calls body(job, worker) for each job in [0, jobs), with worker in [0, threads). Jobs go to
// whichever worker is free, so a result must not depend on `worker`. The body must not throw.
// The calling thread first runs `meanwhile`, which must not throw either, and then joins in.
template <class Body, class Meanwhile = void (*)()>
void parallel_for(Index jobs, int threads, const Body& body, Meanwhile meanwhile = [] {}) {
    std::atomic<Index> next{0};
    const auto work = [&](int worker) {
        for (Index job = next++; job < jobs; job = next++) body(job, worker);
    };
    std::vector<std::thread> others;
    others.reserve(threads);
    try {
        for (int worker = 1; worker < std::min<Index>(threads, jobs); ++worker)
            others.emplace_back(work, worker);
    } catch (const std::system_error&) {
        // The system has no more threads to give; those that started do all the jobs.
    }
    meanwhile();
    work(0);
    for (auto& other : others) other.join();
}

// Two loops for the price of starting the threads once. The second begins when the first has ended.
template <class First, class Second, class Meanwhile = void (*)()>
void parallel_phases(Index first_jobs, Index second_jobs, int threads, const First& first,
                     const Second& second, Meanwhile meanwhile = [] {}) {
    std::atomic<Index> finished{0};
    const auto body = [&](Index job, int worker) {
        if (job < first_jobs) {
            first(job, worker);
            ++finished;
            return;
        }
        // Jobs are handed out in order, so this waits only for some that are under way.
        while (finished < first_jobs) std::this_thread::yield();
        second(job - first_jobs, worker);
    };
    parallel_for(first_jobs + second_jobs, threads, body, meanwhile);
}

}  // namespace mfoe
