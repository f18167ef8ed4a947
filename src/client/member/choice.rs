//! Which replica serves a read.

use std::time::Duration;

/// A node in another zone counts as this many times slower.
const REMOTE_FACTOR: u32 = 4;
/// Of this many reads one goes to each replica in turn, so that a slow one can show its recovery.
const READS_PER_TRIAL: usize = 128;
/// Below this, load is no reason to leave the fastest replica.
const IN_FLIGHT_FREE: usize = 16;

#[derive(Clone, Copy)]
pub struct Candidate {
    pub is_ready: bool,
    pub is_remote: bool,
    /// Zero if it is unknown, so that the node gets measured.
    pub latency: Duration,
    pub in_flight: usize,
}

/// The position of the fastest replica that has at most 5/4 of their mean load.
pub fn choose(replicas: &[Candidate], read_number: usize) -> usize {
    let ready = || replicas.iter().enumerate().filter(|(_, replica)| replica.is_ready);
    let (count, load) =
        ready().fold((0, 1), |(count, load), (_, it)| (count + 1, load + it.in_flight));
    let bound = (load * 5).div_ceil(count.max(1) * 4).max(IN_FLIGHT_FREE);
    let mut allowed = ready().filter(|(_, replica)| replica.in_flight < bound);
    let chosen = if (read_number + 1).is_multiple_of(READS_PER_TRIAL) {
        let turn = read_number / READS_PER_TRIAL % allowed.clone().count().max(1);
        allowed.nth(turn)
    } else {
        let cost = |it: &Candidate| it.latency * if it.is_remote { REMOTE_FACTOR } else { 1 };
        allowed.min_by_key(|(_, replica)| (cost(replica), replica.is_remote))
    };
    chosen.map_or(0, |(position, _)| position)
}

/// One slow call moves the average little, so that a pause of this process drives no reads away.
pub fn smoothed(average: Option<Duration>, sample: Duration) -> Duration {
    let sample = sample.max(Duration::from_micros(1));
    average.map_or(sample, |average| (average * 3 + sample.min(average * 4)) / 4)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local(micros: u64) -> Candidate {
        let latency = Duration::from_micros(micros);
        Candidate { is_ready: true, is_remote: false, latency, in_flight: 0 }
    }

    #[test]
    fn speed_decides_with_a_handicap_for_other_zones() {
        let remote = |micros| Candidate { is_remote: true, ..local(micros) };
        assert_eq!(choose(&[local(300), local(200)], 0), 1);
        assert_eq!(choose(&[remote(100), local(300)], 0), 1);
        assert_eq!(choose(&[local(500), remote(100)], 0), 1);
        assert_eq!(choose(&[remote(0), local(0)], 0), 1);
        assert_eq!(choose(&[Candidate { is_ready: false, ..local(1) }, remote(900)], 0), 1);
    }

    #[test]
    fn no_replica_takes_over_five_fourths_of_the_mean_load() {
        let mut replicas = [local(100), local(200), local(300)];
        for read in 0..1200 {
            replicas[choose(&replicas, read)].in_flight += 1;
        }
        assert_eq!(replicas.map(|replica| replica.in_flight), [500, 500, 200]);
    }

    #[test]
    fn a_slow_replica_is_still_tried() {
        let slow_reads = (0..2560).filter(|&read| choose(&[local(1), local(900)], read) == 1);
        assert_eq!(slow_reads.count(), 10);
    }

    #[test]
    fn one_pause_does_not_double_the_average() {
        let average = Duration::from_micros(100);
        assert_eq!(smoothed(Some(average), Duration::from_secs(1)), average * 7 / 4);
    }
}
