import java.nio.file.Files;
import java.nio.file.Path;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.EnvironmentSettings;
import org.apache.flink.table.api.TableEnvironment;
import org.apache.flink.table.api.TableResult;

/** Runs a script of Flink SQL inside this process: RunSql.java FILE [KEY=VALUE ...]. Its last statement is the job. */
public class RunSql {
    // A semicolon at a line's end, unless the statement set that it lies in goes on: that is indented, up to END.
    private static final Pattern STATEMENT_END = Pattern.compile(";\\n(?! |END)|;\\z");
    private static final Pattern SET = Pattern.compile("^SET '(.*)' = '(.*)'$", Pattern.MULTILINE);

    public static void main(String[] arguments) {
        try {
            run(arguments);
            System.exit(0);
        } catch (Exception error) {
            error.printStackTrace();
            Throwable cause = error;
            while (cause.getCause() != null) {
                cause = cause.getCause();
            }
            System.err.println("The job failed: " + cause);
            System.exit(1);
        }
    }

    private static void run(String[] arguments) throws Exception {
        Configuration configuration = new Configuration();
        for (int index = 1; index < arguments.length; index++) {
            String[] pair = arguments[index].split("=", 2);
            configuration.setString(pair[0], pair[1]);
        }
        TableEnvironment tables =
                TableEnvironment.create(EnvironmentSettings.newInstance().withConfiguration(configuration).build());
        TableResult last = null;
        for (String statement : STATEMENT_END.split(Files.readString(Path.of(arguments[0])).strip())) {
            Matcher setting = SET.matcher(statement);
            if (setting.find()) {
                tables.getConfig().set(setting.group(1), setting.group(2));
            } else {
                last = tables.executeSql(statement);
            }
        }
        System.out.println("The job is running. Ctrl-C stops it, and the same command takes it up again.");
        last.await();
    }
}
