// Runs independent items on several threads, and stops them on request.
//
// Threads live for one call, so a forked process inherits none. No item depends on its thread.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <future>

#include "linalg/buffer.hpp"

namespace core {

class Job {
 public:
  // `check` runs now and then on the calling thread, and throws to stop the job.
  explicit Job(std::function<void()> check) : check_(std::move(check)) {}

  void run(Index count, Index threads, const std::function<void(Index)>& work) {
    const auto serve = [&](bool is_caller) {
      attempt([&] {
        const Shift shift(*this, is_caller);
        for (Index item = next_++; item < count; item = next_++) {
          poll();
          work(item);
        }
      });
    };
    std::vector<std::future<void>> helpers;
    attempt([&] {
      for (Index i = 1; i < std::min(threads, count); ++i)
        helpers.push_back(std::async(std::launch::async, serve, false));
    });
    serve(true);
    for (auto& helper : helpers)
      while (helper.wait_for(interval) != std::future_status::ready)
        if (!stopped_) attempt(check_);
    if (error_) std::rethrow_exception(error_);
  }

  // Every loop whose length depends on the input calls this.
  static void poll() {
    Shift& shift = *shift_;
    if (shift.job.stopped_.load(std::memory_order_relaxed)) throw std::exception();
    if (!shift.is_caller || ++shift.polls % tuning::polls_per_clock != 0) return;
    if (const auto now = Clock::now(); now - shift.checked > interval) {
      shift.checked = now;
      shift.job.check_();
    }
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds interval{tuning::interrupt_milliseconds};

  // Keeps the first error, which stops every thread at its next poll.
  template <class Step>
  void attempt(const Step& step) {
    try {
      step();
    } catch (...) {
      if (!stopped_.exchange(true)) error_ = std::current_exception();
    }
  }

  // One thread's part in the job. A signal handler may start another job inside it.
  struct Shift {
    Shift(Job& owner, bool caller) : job(owner), is_caller(caller) {}
    ~Shift() {
      shift_ = outer;
      Pool::release();
    }
    Job& job;
    bool is_caller;
    unsigned polls = 0;
    Clock::time_point checked = Clock::now();
    Shift* outer = std::exchange(shift_, this);
  };
  static inline thread_local Shift* shift_ = nullptr;

  std::function<void()> check_;
  std::exception_ptr error_;
  std::atomic<Index> next_{0};
  std::atomic<bool> stopped_{false};
};

}  // namespace core
