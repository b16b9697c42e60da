namespace JobServer.Planning;

/// <summary>
/// The URNs of the transforms, side inputs, window functions and coders that the planner recognizes. Most are defined in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
internal static class Urns
{
    public const string Impulse = "beam:transform:impulse:v1";
    public const string TestStream = "beam:transform:teststream:v1";
    public const string GroupByKey = "beam:transform:group_by_key:v1";
    public const string Flatten = "beam:transform:flatten:v1";
    public const string CreateView = "beam:transform:create_view:v1";
    public const string Read = "beam:transform:read:v1";
    public const string Reshuffle = "beam:transform:reshuffle:v1";
    public const string RedistributeByKey = "beam:transform:redistribute_by_key:v1";
    public const string RedistributeArbitrarily = "beam:transform:redistribute_arbitrarily:v1";
    public const string ParDo = "beam:transform:pardo:v1";
    public const string WindowInto = "beam:transform:window_into:v1";
    public const string GroupIntoBatches = "beam:transform:group_into_batches:v1";
    public const string GroupIntoShardedBatches = "beam:transform:group_into_batches_with_sharded_key:v1";
    public const string MapWindows = "beam:transform:map_windows:v1";
    public const string MergeWindows = "beam:transform:merge_windows:v1";
    public const string PythonComposite = "beam:transform:generic_composite:v1";
    public const string PythonPickledComposite = "beam:transform:pickled_python:v1";

    public const string CombinePerKey = "beam:transform:combine_per_key:v1";
    public const string Precombine = "beam:transform:combine_per_key_precombine:v1";
    public const string ConvertToAccumulators = "beam:transform:combine_per_key_convert_to_accumulators:v1";
    public const string MergeAccumulators = "beam:transform:combine_per_key_merge_accumulators:v1";
    public const string ExtractOutputs = "beam:transform:combine_per_key_extract_outputs:v1";
    public const string CombineGroupedValues = "beam:transform:combine_grouped_values:v1";

    public const string PairWithRestriction = "beam:transform:sdf_pair_with_restriction:v1";
    public const string SplitAndSizeRestrictions = "beam:transform:sdf_split_and_size_restrictions:v1";
    public const string TruncateRestrictions = "beam:transform:sdf_truncate_sized_restrictions:v1";
    public const string ProcessSizedRestrictions = "beam:transform:sdf_process_sized_element_and_restrictions:v1";

    public const string ExecutableStage = "beam:runner:executable_stage:v1";
    public const string Source = "beam:runner:source:v1";
    public const string Sink = "beam:runner:sink:v1";

    public const string IterableSideInput = "beam:side_input:iterable:v1";
    public const string MultimapSideInput = "beam:side_input:multimap:v1";

    public const string GlobalWindows = "beam:window_fn:global_windows:v1";
    public const string FixedWindows = "beam:window_fn:fixed_windows:v1";
    public const string PickledWindows = "beam:window_fn:pickled_python:v1";
    public const string SessionWindows = "beam:window_fn:session_windows:v1";

    public static class Coders
    {
        public const string Bytes = "beam:coder:bytes:v1";
        public const string String = "beam:coder:string_utf8:v1";
        public const string Varint = "beam:coder:varint:v1";
        public const string Bool = "beam:coder:bool:v1";
        public const string Double = "beam:coder:double:v1";
        public const string LengthPrefix = "beam:coder:length_prefix:v1";
        public const string Kv = "beam:coder:kv:v1";
        public const string Iterable = "beam:coder:iterable:v1";
        public const string StateBackedIterable = "beam:coder:state_backed_iterable:v1";
        public const string Nullable = "beam:coder:nullable:v1";
        public const string ShardedKey = "beam:coder:sharded_key:v1";
        public const string Timer = "beam:coder:timer:v1";
        public const string WindowedValue = "beam:coder:windowed_value:v1";
        public const string GlobalWindow = "beam:coder:global_window:v1";
        public const string IntervalWindow = "beam:coder:interval_window:v1";
        public const string CustomWindow = "beam:coder:custom_window:v1";
        public const string Row = "beam:coder:row:v1";
        public const string GoCoGbkList = "beam:go:coder:cogbklist:v1";
    }
}
