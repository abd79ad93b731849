/* Plain Gillespie loops, as judge and peer for `probability`. They share no code with jaxvax. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define GROUPS 50
enum { S, E, I, CLASSES };
enum { INFECT, ONSET, RECOVER, BIRTH, DEATH, KINDS };

static uint64_t state = 88172645463325252ULL;

/* Marsaglia's xorshift with Vigna's multiplier. */
static double uniform(void) {
  state ^= state >> 12, state ^= state << 25, state ^= state >> 27;
  return ((state * 2685821657736338717ULL >> 11) + 0.5) / 9007199254740992.0;
}

/* Measles in a town, with seasons by thinning. Returns how many runs die out by the deadline. */
int town(int runs, double size, double deadline) {
  const double mu = 0.02, sigma = 365 / 8.0, gamma = 365 / 5.0, swing = 0.05, births = 0.2 * mu * size;
  const double most = 12 * (gamma + mu) * (sigma + mu) / sigma * (1 + swing) / size;
  int gone = 0;
  for (int run = 0; run < runs; run++) {
    double s = 0.084 * size, e = 37, i = 23, t = 0;
    while (e + i > 0) {
      double a = most * s * i, b = a + sigma * e, c = b + (gamma + mu) * i;
      double d = c + births, f = d + mu * s, total = f + mu * e;
      if ((t -= log(uniform()) / total) > deadline) break;
      double mark = uniform() * total;
      if (mark < a) {
        double level = mark / a * (1 + swing);
        if (level < 1 - swing || level < 1 + swing * cos(2 * M_PI * t)) s--, e++;
      } else if (mark < b) e--, i++;
      else if (mark < c) i--;
      else if (mark < d) s++;
      else if (mark < f) s--;
      else e--;
    }
    gone += e + i == 0;
  }
  return gone;
}

/* An epidemic in groups. Recovery takes one unit of time. */
typedef struct {
  double groups, latent, immune, beta, mixing, sigma, mu, imports, beds, overflow, treats, large;
  double size[GROUPS], start[GROUPS][CLASSES], pulses, at[4], strength[4];
} Epidemic;

typedef double Counts[GROUPS][CLASSES];

static double rates(const Epidemic *m, Counts x, double w[GROUPS][KINDS]) {
  double ill = 0, people = 0, total = 0;
  for (int g = 0; g < m->groups; g++) ill += x[g][I], people += m->size[g];
  for (int g = 0; g < m->groups; g++) {
    double force = m->beta * (m->mixing * ill / people + (1 - m->mixing) * x[g][I] / m->size[g]);
    total += w[g][INFECT] = (force + m->imports / people) * x[g][S];
    total += w[g][ONSET] = m->sigma * x[g][E];
    total += w[g][RECOVER] = (ill > m->beds ? m->overflow : 1) * x[g][I];
    total += w[g][BIRTH] = m->mu * m->size[g];
    total += w[g][DEATH] = m->mu * x[g][S];
  }
  return total;
}

static void fire(const Epidemic *m, double *x, int kind, double n) {
  if (kind == INFECT) x[S] -= n, x[m->latent ? E : I] += n;
  if (kind == ONSET) x[E] -= n, x[I] += n;
  if (kind == RECOVER) x[I] -= n, x[S] += m->immune ? 0 : n;
  if (kind == BIRTH) x[S] += n;
  if (kind == DEATH) x[S] -= n;
}

static double infected(const Epidemic *m, Counts x) {
  double sum = 0;
  for (int g = 0; g < m->groups; g++) sum += x[g][E] + x[g][I];
  return sum;
}

/* One step of the rate equations, by the classical Runge-Kutta method. */
static void flow(const Epidemic *m, Counts x, double h) {
  const double ahead[] = {0.5, 0.5, 1, 0}, weight[] = {1 / 6.0, 1 / 3.0, 1 / 3.0, 1 / 6.0};
  double w[GROUPS][KINDS];
  size_t bytes = m->groups * sizeof x[0];
  Counts first, stage;
  memcpy(first, x, bytes), memcpy(stage, x, bytes);
  for (int k = 0; k < 4; k++) {
    rates(m, stage, w);
    memcpy(stage, first, bytes);
    for (int g = 0; g < m->groups; g++)
      for (int kind = 0; kind < KINDS; kind++) {
        fire(m, stage[g], kind, h * ahead[k] * w[g][kind]);
        fire(m, x[g], kind, h * weight[k] * w[g][kind]);
      }
  }
}

static double binomial(double n, double p) {
  if (n > 2000) {
    double z = sqrt(-2 * log(uniform())) * cos(2 * M_PI * uniform());
    return fmin(fmax(round(n * p + z * sqrt(n * p * (1 - p))), 0), n);
  }
  double hits = 0;
  for (int k = 0; k < n; k++) hits += uniform() < p;
  return hits;
}

/* The time of the first fade-out, or infinity; with `to_the_end`, 0 if none is infected at the end.
   While more than `large` are infected, the rate equations stand in for the events. */
double epidemic(const Epidemic *m, double end, int to_the_end, double *steps) {
  double w[GROUPS][KINDS], t = 0;
  Counts x;
  memcpy(x, m->start, sizeof x);
  for (int pulse = 0; t < end; pulse++) {
    double stop = pulse < m->pulses ? fmin(m->at[pulse], end) : end;
    while (t < stop) {
      if (infected(m, x) > m->large) {
        for (double h; t < stop && infected(m, x) > m->large; t += h, *steps += 8)
          flow(m, x, h = fmin(0.1, stop - t + 1e-13));
        for (int g = 0; g < m->groups; g++)
          for (int c = 0; c < CLASSES; c++) x[g][c] = floor(x[g][c] + uniform());
        continue;
      }
      double total = rates(m, x, w), mark = uniform() * total;
      if ((t -= log(uniform()) / total) >= stop) break;
      int event = 0;
      while ((mark -= w[event / KINDS][event % KINDS]) > 0 && event < m->groups * KINDS - 1) event++;
      fire(m, x[event / KINDS], event % KINDS, 1), ++*steps;
      if (!to_the_end && !infected(m, x)) return t;
    }
    if ((t = stop) == end) break;
    for (int g = 0; g < m->groups; g++) {
      double hit = binomial(x[g][m->treats ? I : S], -expm1(-m->strength[pulse]));
      fire(m, x[g], m->treats ? RECOVER : DEATH, hit);
    }
    if (!to_the_end && !infected(m, x)) return t;
  }
  return to_the_end && !infected(m, x) ? 0 : INFINITY;
}
