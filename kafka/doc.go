// Package kafka writes and reads a gateway's Kafka topics: the export of
// queries, attestations and RAVs, followers of live topics, and hourly rollups.
//
// Billing and escrow are computed from these records. So the Exporter keeps
// each on disk until a broker has acknowledged it, and sends it so that the
// broker drops repeats; and RunRollups and FollowFees count each query once.
// No Exporter method waits for a broker or a disk, except Close.
//
// docs/kafka.md describes the topics, and the limits of these guarantees.
package kafka
