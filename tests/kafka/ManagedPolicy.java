import java.util.Map;
import java.util.Set;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** As managed clusters do, refuses most settings: here, of the topics whose names start with "managed-". */
public class ManagedPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (request.topic().startsWith("managed-") && !Set.of("cleanup.policy").containsAll(request.configs().keySet())) {
            throw new PolicyViolationException("only cleanup.policy may be set");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
