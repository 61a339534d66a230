specVersion: 1.0.0
features: []
indexerHints:
  prune: never
schema:
  file: schema.graphql
dataSources:
  - kind: ethereum
    name: Swaps
    network: devnet
    source:
      address: "0x0000000000000000000000000000000000000001"
      abi: None
      startBlock: 1000
    mapping:
      kind: ethereum/events
      apiVersion: 0.0.7
      language: wasm/assemblyscript
      file: mapping.ts
      entities: [Token, Swap]
      abis:
        - name: None
          file: abi.json
      blockHandlers:
        - handler: handleBlock
