package graph

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"
)

// Block is a block of an indexed chain.
type Block struct {
	Number uint64
	Hash   Hash
	Time   time.Time // zero if unknown
}

// BlockRule is one entry of the blocklist. It keeps a deployment's queries from
// one Indexer, or from every indexer whose public proof of indexing at Block is
// PublicPOI. Exactly one of Indexer and PublicPOI is set. With an Indexer, the zero
// Deployment stands for all, and is spelt AllDeployments.
type BlockRule struct {
	Deployment DeploymentID
	Indexer    *IndexerID
	PublicPOI  *Hash
	Block      uint64
}

// AllDeployments is how JSON spells the deployment of a rule that holds on all.
const AllDeployments = "*"

// ParseRuleDeployment reads a BlockRule's deployment. Only AllDeployments gives
// the zero id, so that no rule widens by accident.
func ParseRuleDeployment(text string) (DeploymentID, error) {
	if text == AllDeployments {
		return DeploymentID{}, nil
	}
	id, err := ParseDeploymentID(text)
	if err == nil && id == (DeploymentID{}) {
		err = errors.New(`no deployment has the zero id; write "*" for all`)
	}
	return id, err
}

// Everywhere reports whether the rule blocks an indexer on all deployments.
func (r BlockRule) Everywhere() bool { return r.Indexer != nil && r.Deployment == DeploymentID{} }

type blockRuleJSON struct {
	Deployment *string    `json:"deployment"`
	Indexer    *IndexerID `json:"indexer,omitempty"`
	PublicPOI  *Hash      `json:"public_poi,omitempty"`
	Block      *uint64    `json:"block,omitempty"`
}

// MarshalJSON spells the rule as the config file does.
func (r BlockRule) MarshalJSON() ([]byte, error) {
	out := blockRuleJSON{Deployment: new(r.Deployment.String()), Indexer: r.Indexer, PublicPOI: r.PublicPOI}
	if r.Everywhere() {
		*out.Deployment = AllDeployments
	}
	if r.PublicPOI != nil {
		out.Block = &r.Block
	}
	return json.Marshal(out)
}

// UnmarshalJSON refuses a rule that is incomplete or of both kinds, so that
// none is dropped or narrowed silently.
func (r *BlockRule) UnmarshalJSON(data []byte) error {
	var in blockRuleJSON
	switch err := json.Unmarshal(data, &in); {
	case err != nil:
		return fmt.Errorf("block rule: %w", err)
	case in.Deployment == nil:
		return errors.New("block rule: deployment is missing")
	case (in.Indexer == nil) == (in.PublicPOI == nil):
		return errors.New("block rule: want either indexer or public_poi")
	case in.PublicPOI != nil && in.Block == nil:
		return errors.New("block rule: public_poi needs a block")
	case in.PublicPOI != nil && *in.Deployment == AllDeployments:
		return errors.New("block rule: public_poi needs one deployment")
	}
	deployment, err := ParseRuleDeployment(*in.Deployment)
	if err != nil {
		return fmt.Errorf("block rule: %w", err)
	}
	*r = BlockRule{Deployment: deployment, Indexer: in.Indexer, PublicPOI: in.PublicPOI}
	if in.PublicPOI != nil {
		r.Block = *in.Block
	}
	return nil
}
