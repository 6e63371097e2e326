// The equation of geometry/transport.py in p x p matrices, by Taylor's series, and its adjoint.
#pragma once

#include "geometry/rotation.hpp"

namespace core {

template <class M>
class TransportSeries {
 public:
  // The vector is x e a + r(0) w + N c, with e = exp(tB) and w = exp((1 - alpha) t A).
  struct State {
    M a, c, w, e;
  };
  struct Gradients {
    M big_a, speed, a, seen;
  };

  // Takes A, N^H N, and a and N^H r at the start.
  TransportSeries(const Geometry<M>& geometry, const M& big_a, const M& speed, const M& a,
                  const M& seen, double accuracy, bool has_gradients)
      : geometry_(geometry),
        big_a_(big_a),
        speed_(speed),
        seen_(seen),
        twists_(geometry.twist() != 0),
        end_{a, M(a.rows(), a.cols()), identity<M>(geometry.p), identity<M>(geometry.p)} {
    if (geometry.blocks() == 1) return;  // on a Grassmannian nothing changes
    const double alpha = geometry.alpha, turning = std::sqrt(norm(big_a * big_a));
    const double own = turning * std::max(1.0, std::abs(1 - alpha));
    const double coupling = std::sqrt(alpha * norm(speed));
    const double twisting = turning * std::abs(geometry.twist());
    const int pieces = 1 + static_cast<int>((own + coupling + twisting) / tuning::transport_piece);
    step_ = 1.0 / pieces;
    choose_degrees(own * step_, coupling * step_, twisting * step_, accuracy);
    for (int piece = 0; piece < pieces; ++piece) {
      Job::poll();
      if (!has_gradients) pieces_.clear();
      // A vector's terms may vanish early, but those of its derivatives do not.
      advance(pieces_.emplace_back(), has_gradients ? 0 : accuracy);
    }
  }

  const State& end() const { return end_; }
  M seen(const State& state) const { return combine(seen_, state.w, speed_, state.c); }

  // From the gradients in the end and in its `seen`.
  Gradients pull_back(State at_state, const M& at_seen) const {
    const M zero(geometry_.p, geometry_.p);
    Gradients sums{zero, zero, zero, zero};
    pull_seen(end_, at_seen, at_state, sums);
    for (auto piece = pieces_.rbegin(); piece != pieces_.rend(); ++piece) {
      Job::poll();
      at_state = pull_piece(*piece, at_state, sums);
    }
    return {geometry_.horizontal(sums.big_a), sym(sums.speed), geometry_.horizontal(at_state.a),
            adjoint(sums.seen)};
  }

 private:
  struct Piece {
    List<State> terms;
    List<M> seen;
  };

  // By the series of m' = (own + coupling exp(twisting t)) m, which bounds the solution's.
  void choose_degrees(double own, double coupling, double twisting, double accuracy) {
    std::array<double, tuning::longest_series> powers{1}, terms{1};
    while (twists_ && powers[twist_degree_] > accuracy) {
      ++twist_degree_;
      powers[twist_degree_] = powers[twist_degree_ - 1] * twisting * reciprocals[twist_degree_];
    }
    for (; terms[degree_] > accuracy; ++degree_) {
      double slope = own * terms[degree_];
      for (int j = 0; j <= std::min(degree_, twist_degree_); ++j)
        slope += coupling * powers[j] * terms[degree_ - j];
      terms[degree_ + 1] = slope * reciprocals[degree_ + 1];
    }
    degree_ = std::max(degree_, twist_degree_) + 1;  // a derivative loses one order
  }

  void advance(Piece& piece, double negligible) {
    const double alpha = geometry_.alpha;
    auto& [terms, seens] = piece;
    terms.reserve(degree_ + 1), seens.reserve(degree_);
    terms.push_back(end_);
    for (int k = 0; k < degree_; ++k) {
      const State& last = terms[k];
      const double h = step_ * reciprocals[k + 1];
      seens.push_back(seen(last));
      const M turn = h * (1 - alpha) * big_a_;
      State next{-h * (big_a_ * last.a), last.c * turn, last.w * turn, M()};
      if (twists_) {
        next.e = h * geometry_.twist() * (last.e * big_a_);
        add(end_.e, 1, next.e);
        for (int j = 0; j <= std::min(k, twist_degree_); ++j) {
          multiply<true>(next.a, true, h, terms[j].e, seens[k - j]);
          add_product(next.c, -h * alpha, terms[j].e, terms[k - j].a);
        }
      } else {
        add(next.a, h, seens[k]), add(next.c, -h * alpha, last.a);
      }
      next.a = geometry_.horizontal(next.a);
      add(end_.a, 1, next.a), add(end_.c, 1, next.c), add(end_.w, 1, next.w);
      if (negligible > 0 && k >= twist_degree_ &&
          dot(next.a, next.a) + dot(next.c, next.c) + dot(next.w, next.w) < square(negligible))
        return;
      terms.push_back(std::move(next));
    }
  }

  // The sums for N^H N and N^H r are of adjoints.
  void pull_seen(const State& state, const M& at_seen, State& at_state, Gradients& sums) const {
    const M back = adjoint(at_seen);
    multiply<true>(at_state.w, true, 1, seen_, at_seen);
    add_product(at_state.c, 1, speed_, at_seen);
    add_product(sums.seen, 1, state.w, back);
    add_product(sums.speed, 1, state.c, back);
  }

  // `advance` in reverse. A, a and the gradient in a's slope are skew, which saves their adjoints.
  State pull_piece(const Piece& piece, const State& at_end, Gradients& sums) const {
    const double alpha = geometry_.alpha;
    const auto& [terms, seens] = piece;
    List<State> at_terms(terms.size(), at_end);
    List<M> at_seens(seens.size(), M(geometry_.p, geometry_.p));
    for (int k = degree_ - 1; k >= 0; --k) {
      const double h = step_ * reciprocals[k + 1];
      const State &term = terms[k], &at_next = at_terms[k + 1];
      State& at_term = at_terms[k];
      const M at_slope = h * geometry_.horizontal(at_next.a);
      add_product(at_term.a, 1, big_a_, at_slope);
      add_product(sums.big_a, 1, at_slope, term.a);
      const auto pull_turn = [&](M State::* part, double rate) {
        add_product(at_term.*part, -h * rate, at_next.*part, big_a_);
        multiply<true>(sums.big_a, true, h * rate, term.*part, at_next.*part);
      };
      pull_turn(&State::c, 1 - alpha), pull_turn(&State::w, 1 - alpha);
      if (twists_) {
        pull_turn(&State::e, geometry_.twist());
        for (int j = 0; j <= std::min(k, twist_degree_); ++j) {
          add_product(at_seens[k - j], 1, terms[j].e, at_slope);
          add_product(at_terms[j].e, -1, seens[k - j], at_slope);
          multiply<true>(at_terms[k - j].a, true, -h * alpha, terms[j].e, at_next.c);
          add_product(at_terms[j].e, h * alpha, at_next.c, terms[k - j].a);
        }
      } else {
        add(at_seens[k], 1, at_slope), add(at_term.a, -h * alpha, at_next.c);
      }
      pull_seen(term, at_seens[k], at_term, sums);
    }
    return std::move(at_terms[0]);
  }

  const Geometry<M>& geometry_;
  const M &big_a_, &speed_, &seen_;
  bool twists_;
  State end_;
  double step_ = 1;
  int degree_ = 0, twist_degree_ = 0;
  List<Piece> pieces_;
};

}  // namespace core
